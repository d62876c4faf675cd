"""A network file for each hour: finding them, and making one network with changes of them."""

STORED = {"Originals": "originals"}
