"""The likelihood with the change points summed out, and draws of them given the other parameters."""
