"""All that imports Qt or napari.

plugin/             what napari and the command line call: the reader, the writer, the sample and the launcher
dock/               the widgets and tabs
control/            the controller: the runs, their state and their working files
canvas/             the layers
workers             background jobs
connections         subscriptions to napari's events
napari_internals    the only uses of napari's private members
"""
