"""The variant `paper`: each paper's own scheme, with its own messages. docs/papers.md says where we depart from it."""
