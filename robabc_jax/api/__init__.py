"""The public functions. They only wire the layers below."""
