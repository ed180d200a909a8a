"""Every product that is known. To add one, write its module and list it here."""

from napari_rpnn.formats.products import (
    dlr,
    emit,
    hls,
    hyperion,
    landsat,
    pixxel,
    planetscope,
    pleiades,
    prisma,
    sentinel2,
    snap,
    stac,
    tanager,
    worldview,
    wyvern,
)

#: In the order in which they are asked: those with the most telling names first.
VENDORS = (
    hls.HLS,
    stac.STAC,
    sentinel2.SENTINEL2,
    dlr.DESIS,
    dlr.ENMAP,
    hyperion.HYPERION,
    hyperion.ALI,
    landsat.LANDSAT,
    snap.SNAP,
    planetscope.PLANETSCOPE,
    worldview.WORLDVIEW,
    pleiades.PLEIADES,
    wyvern.WYVERN,
    pixxel.PIXXEL,
    prisma.PRISMA,
    emit.EMIT,
    tanager.TANAGER,
)
BY_NAME = {vendor.name: vendor for vendor in VENDORS}
