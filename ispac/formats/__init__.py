"""Readers and atomic writers of arrays, tables and folders, in the formats that people use. They know no scenario."""
