method: population
