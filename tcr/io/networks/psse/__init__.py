"""PSS/E power flow cases of versions 29 to 35, as RAW text or RAWX."""
