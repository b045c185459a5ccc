"""Random adds, syncs, updates, removals, rebuilds and faults, against a plain dictionary."""

import os
import random
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

from rdcmh_jax import Index, RdcmhError

COLOURS = ("red", "green", "blue")
STEPS = 60


class Expected(NamedTuple):
    """`base` is the price that the item's source gave it, where an update has changed that."""

    source: str
    colour: str
    price: str | None = None
    base: str | None = None


class Life:
    """An index of a folder, a table and items from Python, beside what it should hold."""

    def __init__(self, rng, put, models):
        self.rng, self.put, self.models = rng, put, models
        self.files = {"photos": {}, "shop.csv": {}}
        self.expected = {}
        Path("photos").mkdir(), Path("disk").mkdir()
        os.symlink("../disk", "photos/linked")
        self.set_photo("kept", "red")
        for name in ("t0", "t1", "t2"):
            self.set_row(name)
        self.index = Index.create("index", models[0])
        self.take("shop.csv"), self.take("photos")
        self.index.add_files("shop.csv"), self.index.add_files("photos")

    def set_photo(self, name, colour):
        self.put(f"photos/{name}.png", colour)
        self.files["photos"][name] = Expected("photos", colour)

    def set_row(self, name):
        self.files["shop.csv"][name] = Expected(
            "shop.csv", self.rng.choice(COLOURS), str(self.rng.randrange(3))
        )
        self.write_table()

    def write_table(self):
        rows = (f"{name},a {row.colour} hat,{row.price}\n" for name, row in self.files["shop.csv"].items())
        Path("shop.csv").write_text("id,title,price\n" + "".join(rows))

    def take(self, source, *, removes=False, out_of_reach=()):
        for name, new in self.files[source].items():
            old = self.expected.get(name)
            if name not in out_of_reach:
                is_edited = old and old.base is not None and old.base == (new.price or "")
                self.expected[name] = new._replace(price=old.price, base=old.base) if is_edited else new
        for name, old in list(self.expected.items()):
            if (
                removes
                and old.source == source
                and name not in self.files[source]
                and name not in out_of_reach
            ):
                del self.expected[name]

    def followed(self):
        return {each.source for each in self.expected.values()} - {"python"}

    def do_change_a_photo(self):
        name = self.rng.choice(["a", "b", "linked/c", "linked/d"])
        if name in self.files["photos"] and self.rng.random() < 0.5:
            os.remove(f"photos/{name}.png")
            del self.files["photos"][name]
            self.set_photo("linked/kept", "blue")  # An empty linked folder would look unmounted.
        else:
            self.set_photo(name, self.rng.choice(COLOURS))

    def do_change_a_row(self):
        name = f"t{self.rng.randrange(6)}"
        if name in self.files["shop.csv"] and len(self.files["shop.csv"]) > 2 and self.rng.random() < 0.5:
            del self.files["shop.csv"][name]
            self.write_table()
        else:
            self.set_row(name)

    def do_add_from_python(self):
        name, colour = self.rng.choice(["m0", "m1", "t0", "t4"]), self.rng.choice(COLOURS)
        self.index.add(name, text=f"a {colour} hat", fields={"price": 7})
        self.expected[name] = Expected("python", colour, "7")

    def do_add_a_source(self):
        source = self.rng.choice(list(self.files))
        self.index.add_files(source)
        self.take(source)

    def do_sync_one_source(self):
        source = self.rng.choice(list(self.files))
        foreseen = self.index.sync(source, dry_run=True)
        self.check()
        assert self.index.sync(source).changes == foreseen.changes
        self.take(source, removes=True)

    def do_sync(self):
        if followed := self.followed():
            self.index.sync()
        for source in followed:
            self.take(source, removes=True)

    def do_update(self):
        if names := sorted(self.expected):
            old = self.expected[name := self.rng.choice(names)]
            self.index.update(name, {"price": 9})
            self.expected[name] = old._replace(
                price="9", base=(old.price or "") if old.base is None else old.base
            )

    def do_remove(self):
        names = self.rng.sample(sorted(self.expected), min(2, len(self.expected)))
        assert self.index.remove(names) == len(names)
        for name in names:
            del self.expected[name]

    def do_rebuild(self):
        self.models.reverse()
        with self.unmounted() if self.rng.random() < 0.3 else self.table_missing():
            self.index.rebuild(self.models[0])

    def do_sync_with_a_disk_unmounted(self):
        with self.unmounted():
            self.index.sync("photos")
        linked = [name for name in (*self.expected, *self.files["photos"]) if name.startswith("linked/")]
        self.take("photos", removes=True, out_of_reach=linked)

    def do_sync_with_the_table_missing(self):
        if "photos" in self.followed():
            with self.table_missing():
                self.index.sync()
            self.take("photos", removes=True)

    def do_sync_a_damaged_table(self):
        whole, (first, *later) = Path("shop.csv").read_text(), self.files["shop.csv"]
        if not any(name in self.expected and self.expected[name].source == "shop.csv" for name in later):
            return
        cut = whole[: self.rng.randrange(whole.index(first) + 1, whole.index(later[0]) - 1)]
        Path("shop.csv").write_text(self.rng.choice([cut, whole.replace("title", "remark")]))
        with pytest.raises(RdcmhError):
            self.index.sync()
        self.write_table()

    @contextmanager
    def unmounted(self):
        os.rename("disk", "away")
        yield
        os.rename("away", "disk")

    @contextmanager
    def table_missing(self):
        os.remove("shop.csv")
        yield
        self.write_table()

    def check(self):
        found = {}
        for modality in ("image", "text"):
            for name, code in zip(*self.index.codes(modality), strict=True):
                found[name] = code.tolist(), self.index.item(name).fields.get("price")
        codes = {colour: self.models[0].encode("text", colour)[0].tolist() for colour in COLOURS}
        assert found == {name: (codes[each.colour], each.price) for name, each in self.expected.items()}
        assert len(self.index) == len(self.expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_index_holds_what_a_dictionary_does(seed, run, put, colour_model, negated):
    rng = random.Random(seed)
    life = Life(rng, put, [colour_model, negated(colour_model)])
    steps = [name for name in vars(Life) if name.startswith("do_")]
    for step in rng.choices(steps + 2 * steps[:2], k=STEPS):
        print(step)
        getattr(life, step)()
        life.check()
