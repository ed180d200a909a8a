"""The controller: the runs, their state and their working files. It has no widgets."""
