"""The sweep engine: any pure function of a key, in batches on every device."""
