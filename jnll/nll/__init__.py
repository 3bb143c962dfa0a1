"""The paper: the RevNet, its losses and training, the links, and active subspaces to compare with."""
