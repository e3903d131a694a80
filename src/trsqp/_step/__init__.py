"""One Byrd-Omojokun step on a model, and its acceptance."""
