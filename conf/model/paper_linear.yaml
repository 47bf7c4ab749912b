defaults:
  - paper

reaction: linearized
beta: 1
