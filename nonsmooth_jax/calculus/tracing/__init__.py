"""From a Python function to a flat program whose operations are classified."""
