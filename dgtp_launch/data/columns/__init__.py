"""Tables and named arrays are read here as columns of numbers or words, without any meaning yet."""
