"""The downlink, where each station serves several terminals."""
