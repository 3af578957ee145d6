def words(result):
    """Its summary on one line, wherever that was wrapped."""
    return " ".join(result.summary.split())
