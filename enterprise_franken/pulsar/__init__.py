"""Datasets -> MetaFrankenPulsar: matching, position, overlap, stitching, storage."""
