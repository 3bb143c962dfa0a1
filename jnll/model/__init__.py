"""The model and its parts. Only this folder and the model file know its private fields."""
