"""`make bench`: pajax beside its peers and hand-written C."""
