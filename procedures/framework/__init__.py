"""Steps, systems and plans, and the executor that runs a plan as an OpenHTF test."""
