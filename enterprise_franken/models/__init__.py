"""The model factories of the entry-point group `enterprise_franken.models`."""
