"""Binary rasters: from the user's container to validated ``Trials``, and sums over them."""
