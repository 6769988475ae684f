"""The published sizes of the public data sets that generated graphs imitate."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Shape:
    nodes: int
    undirected_edges: int
    feature_width: int
    classes: int
    train: int
    valid: int
    test: int
    featureless: int = 0
    """How many of the nodes have no features."""

    def scaled(self, scale: float) -> "Shape":
        """The same degree, width, classes and split shares on `scale` times the nodes."""
        return replace(
            self,
            nodes=round(self.nodes * scale),
            undirected_edges=round(self.undirected_edges * scale),
            train=int(self.train * scale),
            valid=int(self.valid * scale),
            test=int(self.test * scale),
            featureless=round(self.featureless * scale),
        )

    @property
    def feature_values(self) -> int:
        return (self.nodes - self.featureless) * self.feature_width

    @property
    def degree(self) -> float:
        return 2 * self.undirected_edges / self.nodes


MAG_NODES = {"author": 1_134_649, "field_of_study": 59_965, "institution": 8_740, "paper": 736_389}
MAG_EDGES = {
    ("author", "affiliated_with", "institution"): 1_043_998,
    ("author", "writes", "paper"): 7_145_660,
    ("paper", "cites", "paper"): 5_416_271,
    ("paper", "has_topic", "field_of_study"): 7_505_078,
}
SHAPES = {
    "products": Shape(2_449_029, 61_859_140, 100, 47, 196_615, 39_323, 2_213_091),
    "reddit": Shape(232_965, 57_307_946, 602, 41, 153_431, 23_831, 55_703),
    "arxiv": Shape(169_343, 1_166_243, 128, 40, 90_941, 29_799, 48_603),
    "papers100M": Shape(111_059_956, 1_615_685_872, 128, 172, 1_207_179, 125_265, 214_338),
    "mag": Shape(1_939_743, 21_111_007, 128, 349, 629_571, 64_879, 41_939, featureless=1_203_354),
}
IN_PIECES = "papers"
"""The shape that is generated in pieces. `papers100M` is generated whole, and stays the graph that it was."""
SHAPES[IN_PIECES] = SHAPES["papers100M"]
PUBLIC_SHAPES = {
    "reddit": SHAPES["reddit"],
    **{f"ogbn-{name}": SHAPES[name] for name in ("products", "arxiv", "papers100M", "mag")},
    "ogbl-citation2": Shape(2_927_963, 30_561_187, 128, 0, 0, 0, 0),
}
DEMO_SHAPE = Shape(5_000, 30_000, 32, 8, 2_000, 1_000, 2_000)
