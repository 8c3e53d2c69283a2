"""What lies between users: radio models, file readers, the signaling link and its codecs."""
