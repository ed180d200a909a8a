import torch

from napari_rpnn.backend.shelf import Shelf


def test_a_shelf_on_disk_gives_back_what_it_keeps_while_its_room_is_reused():
    shelf, generator = Shelf(torch.device("cpu"), on_disk=True), torch.Generator().manual_seed(0)
    images = [torch.rand(7, 5, generator=generator).T.to(kind) for kind in (torch.float16, torch.float32) * 4]
    for at, image in enumerate(images):
        shelf.keep([0, at - 1, at - 2])
        shelf[at] = image
        for kept in {0, max(at - 2, 0), max(at - 1, 0), at}:
            assert torch.equal(shelf[kept], images[kept])
    assert 1 not in shelf
