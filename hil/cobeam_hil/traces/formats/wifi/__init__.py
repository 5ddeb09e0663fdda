"""The logs of Wi-Fi cards."""
