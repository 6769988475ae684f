"""The data sets that have a name: public ones and generated ones."""
