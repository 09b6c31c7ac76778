kind: sgasp
