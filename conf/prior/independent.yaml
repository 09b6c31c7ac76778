kind: independent
