"""The pairs among the viewer's layers, and which of them is in view."""

from typing import Any

from napari.layers import Image
from qtpy.QtCore import QObject, Signal

from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.control.pair import Pair
from napari_rpnn.viewer.control.settings_model import SettingsModel
from napari_rpnn.viewer.layers.image_layers import SOURCE_KEY, is_mask_name, role_of
from napari_rpnn.viewer.layers.matching import best_pair


class Pairs(QObject):
    """Turns to the newest cube and PAN that fit each other, or to those that the user picks.

    Attributes:
        current: The pair in view.
        all: It and the others, oldest first.
    """

    turned = Signal(object)  #: Another pair is in view. It gives the one before.
    dropped = Signal(object)  #: A pair has left the list.
    changed = Signal()  #: The pairs or their layers may have changed.
    settings_changed = Signal(list, bool)  #: The names of some settings, and whether their own control changed them.

    def __init__(self, viewer: Any, connections: EventConnections) -> None:
        super().__init__()
        self._layers = viewer.layers
        self.current = Pair(self._layers, None, None, SettingsModel(self.settings_changed.emit))
        self.all = [self.current]
        self._wanted = self.current.layers
        self._held = False
        # While napari is removing layers, none may be added or removed.
        self._soon = connections.timer(0, self.update)
        connections.add(self._layers.events.inserted, lambda event: self._added(event.value))
        connections.add(self._layers.events.removed, lambda event: self._update_soon(event.value))
        connections.add(self._layers.events.renamed, lambda event: self._update_soon(self._layers[event.index]))

    @property
    def images(self) -> list[Image]:
        """The image layers that the dock did not make."""
        return [layer for layer in self._layers if isinstance(layer, Image) and not role_of(layer)]

    def hold(self, held: bool) -> None:
        """Stay on the pair in view while it is worked on. A pair that arrives meanwhile comes into view afterwards."""
        if self._held and not held and (self._wanted != self.current.layers or not self.current.complete):
            self._soon.start()
        self._held = held

    def pick(self, cube: Any, pan: Any) -> None:
        """Turn to the pair of these layers, either of which may be None."""
        self._wanted = (cube, pan)
        before = self.current
        if self._wanted != before.layers and not self._held:
            self.current = next((pair for pair in self.all if pair.layers == self._wanted), None) or self._new_pair()
        self.current.refresh()
        if self.current is not before:
            self.turned.emit(before)
        for pair in list(self.all):
            if pair is not self.current and not self._worth_listing(pair):
                self.all.remove(pair)
                self.dropped.emit(pair)
        self.changed.emit()

    def update(self, new: Image | None = None) -> None:
        """Pair a `new` layer, or replace one that is missing."""
        cube, pan = (layer if layer in self._layers else None for layer in self._wanted)
        # A result stays in view when its inputs are deleted.
        stays = self._wanted == self.current.layers and (self._held or self.current.result)
        if new is not None or (None in (cube, pan) and not stays):
            self._wanted = best_pair(self.images, cube, pan, new)
        self.pick(*self._wanted)

    def _new_pair(self) -> Pair:
        # Settings that were chosen before both layers were there are meant for the pair that they make.
        settings = self.current.settings if None in self.current.layers else SettingsModel(self.settings_changed.emit)
        self.all.append(Pair(self._layers, *self._wanted, settings))
        return self.all[-1]

    def _worth_listing(self, pair: Pair) -> bool:
        """While a second pair arrives, its first layer may be matched with one of the pair before. That is dropped."""
        others = {layer for other in self.all if other is not pair for layer in other.layers}
        used = pair.result or pair.mask is not None or pair.settings.edited
        return pair.complete and bool(used or not others.issuperset(pair.layers))

    def _added(self, layer: Any) -> None:
        if not role_of(layer):
            self.update(layer if isinstance(layer, Image) and not is_mask_name(layer.name) else None)
            self._list_product(layer)

    def _list_product(self, sharp: Any) -> None:
        """List a product's own two images as a pair, even if its sharp one has gone to another cube."""
        source = sharp.metadata.get(SOURCE_KEY)
        of_product = tuple(layer for layer in self.images if source and layer.metadata.get(SOURCE_KEY) == source)[-2:]
        is_pair = len(of_product) == 2 and best_pair(list(of_product), None, None, sharp) == of_product
        if is_pair and all(pair.layers != of_product for pair in self.all):
            self.all.append(Pair(self._layers, of_product[0], sharp, SettingsModel(self.settings_changed.emit)))
            self.pick(*self._wanted)

    def _update_soon(self, layer: Any) -> None:
        if not role_of(layer):
            self._soon.start()
