"""How replicas are stored and swept."""
