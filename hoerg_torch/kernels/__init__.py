"""The back ends, and the choice between them. Nothing above this package names a device."""
