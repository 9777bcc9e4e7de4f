"""What is measured of a spin model. Each measurement is declared once, for all engines and estimators."""
