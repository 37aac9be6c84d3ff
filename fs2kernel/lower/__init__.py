"""Rules to the normal form that back ends read. No wire operator gets past this layer."""
