method: hmc
