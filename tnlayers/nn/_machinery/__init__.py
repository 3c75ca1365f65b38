"""What the layers run on: chunks, layouts, graph tracing, shapes and rebuilt weights."""
