"""The edge server: the steps of a round, the control messages and the global update."""
