"""Which columns or arrays are the features, the label and the splits, whatever file they came from."""
