kind: reference
