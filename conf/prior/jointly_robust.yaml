kind: jointly_robust
