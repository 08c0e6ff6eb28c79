"""What ends the business."""
