"""All that imports Qt or napari.

plugin/             what napari and the command line call: the reader, the writer, the sample and the launcher
dock/               the widgets
control/            one object for each pair, and the work on the pair in view
canvas/             display: the panels
layers/             input: files as layers, and layers as rasters
workers             background jobs
connections         subscriptions to napari's events
napari_internals    the only uses of napari's private members
"""
