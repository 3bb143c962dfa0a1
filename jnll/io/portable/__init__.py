"""The portable copy of a model, which holds no run, and its files for C and for FMI."""
