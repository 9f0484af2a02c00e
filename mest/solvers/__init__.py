"""Root finding on arrays."""
