"""Tables as people save them: delimited text, spreadsheets and pandas frames."""
