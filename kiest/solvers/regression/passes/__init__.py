"""The passes over the data, which compute fields, losses and gradients."""
