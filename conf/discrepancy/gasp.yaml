kind: gasp
