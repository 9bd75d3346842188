"""The papers' own orientation filters, each a filter on `MargModel`."""
