method: nuts
