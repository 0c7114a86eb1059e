"""The paper's MN-SRM: its likelihood, its spatial noise, and ECM."""
