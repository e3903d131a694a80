"""One Byrd-Omojokun step on a model, and the verdict on it."""
