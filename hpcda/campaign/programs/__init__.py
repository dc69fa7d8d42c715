"""What is compiled: the programs of the model, their cache, and the choice of attention."""
