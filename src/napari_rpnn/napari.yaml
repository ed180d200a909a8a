name: napari-rpnn
display_name: R-PNN pansharpening
categories: ["Image Processing", "IO", "Visualization"]
contributions:
  commands:
    - id: napari-rpnn.dock
      title: Open the pansharpening dock
      python_name: napari_rpnn.viewer.dock.main_widget:Dock
    - id: napari-rpnn.sample
      title: Load the sample pair
      python_name: napari_rpnn.viewer.plugin.sample:sample_layers
    - id: napari-rpnn.misaligned_sample
      title: Load the misaligned sample pair
      python_name: napari_rpnn.viewer.plugin.sample:misaligned_sample_layers
    - id: napari-rpnn.multiband_sample
      title: Load the sample pair with four sharp bands
      python_name: napari_rpnn.viewer.plugin.sample:multiband_sample_layers
    - id: napari-rpnn.read
      title: Open a cube or a PAN
      python_name: napari_rpnn.viewer.plugin.reader:get_reader
    - id: napari-rpnn.write
      title: Save a cube with its wavelengths and georeferencing
      python_name: napari_rpnn.viewer.plugin.writer:write_image
  widgets:
    - command: napari-rpnn.dock
      display_name: R-PNN
  sample_data:
    - command: napari-rpnn.sample
      key: indian-pines
      display_name: Indian Pines with a simulated PAN
    - command: napari-rpnn.misaligned_sample
      key: indian-pines-misaligned
      display_name: Indian Pines with a simulated misalignment
    - command: napari-rpnn.multiband_sample
      key: indian-pines-multiband
      display_name: Indian Pines with simulated Sentinel-2 bands
  readers:
    - command: napari-rpnn.read
      accepts_directories: true
      # napari asks which reader to use wherever two patterns match, so ours names no picture and no plain text.
      # The last pattern is a Landsat MTL file: napari puts patterns into lower case, and not the file's stem.
      filename_patterns:
        ["*.he5", "*.zip", "*.tif", "*.tiff", "*.hdr", "*.img", "*.dat", "*.bsq", "*.bil", "*.bip", "*.mat",
         "*.envi", "*.jp2", "*.vrt", "*.nc", "*.h5", "*.dim", "*.xml", "*.tar", "*.tar.gz", "*.tgz", "*_0?_??_???.txt"]
  writers:
    - command: napari-rpnn.write
      display_name: Cube with wavelengths and georeferencing
      layer_types: ["image"]
      filename_extensions: [".tif", ".tiff", ".img", ".hdr", ".mat"]
