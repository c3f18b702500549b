"""The lab file: text in, validated SI values out."""
