"""What napari and the command line call: the reader, the writer, the sample and the launcher."""
