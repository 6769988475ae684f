"""A generated heterogeneous graph: people without features buy items, whose tags only edges name."""

import numpy as np
import pandas as pd

META = """
node_data:
- {file_name: items.csv, ntype: item, node_id_field: id}
edge_data:
- {file_name: buys.csv, etype: [person, buys, item], src_id_field: who, dst_id_field: what}
- {file_name: tags.csv, etype: [item, has, tag], src_id_field: item, dst_id_field: tag}
- {file_name: follows.csv, etype: [person, follows, person], src_id_field: fan, dst_id_field: star}
"""
PEOPLE, ITEMS, TAGS, GROUPS = 90, 150, 12, 3


def write_shop(folder, scale=1):
    """Everything belongs to one of three groups, and most edges stay within one. Ids repeat across types."""
    random = np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "meta.yaml").write_text(META)
    people = np.array([f"p{i}" for i in range(scale * PEOPLE)])
    items, tags = 7 * np.arange(scale * ITEMS), np.arange(TAGS)
    groups = np.arange(len(items)) % GROUPS
    table = pd.DataFrame(random.normal(np.eye(GROUPS, 5)[groups]), columns=list("abcde"))
    table["id"], table["label"] = items, np.array(["toy", "tool", "book"])[groups]
    table["price"] = 10 + 5 * groups + random.normal(size=len(items))
    table.sample(frac=1, random_state=0).to_csv(folder / "items.csv", index=False)

    def edges(name, sources, destinations, tries, columns):
        first, second = (
            random.integers(len(sources), size=tries),
            random.integers(len(destinations), size=tries),
        )
        kept = (first % GROUPS == second % GROUPS) | (random.random(tries) < 0.05)
        kept &= (first != second) | (sources is not destinations)
        made = pd.DataFrame({columns[0]: sources[first[kept]], columns[1]: destinations[second[kept]]})
        made = made.drop_duplicates()
        more = {"weight": random.random(len(made)).round(3)} if name == "buys" else {}
        made.assign(**more).to_csv(folder / f"{name}.csv", index=False)

    edges("buys", people, items, scale * 2400, ["who", "what"])
    edges("tags", items, tags, scale * 700, ["item", "tag"])
    edges("follows", people, people, scale * 500, ["fan", "star"])
    return folder
