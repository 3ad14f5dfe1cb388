"""`smc associate`: links untagged detections into tracks, with settings that are learnt from the detections."""
