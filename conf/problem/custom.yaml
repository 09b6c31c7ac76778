# Your own data and simulator. Giving problem.data selects this.
name: custom
