"""What every other package here may use: units, the wording of reports, and safe writing."""
