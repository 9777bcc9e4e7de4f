"""One script for each figure or table. `report(pools)` draws it and compares it with the paper."""
